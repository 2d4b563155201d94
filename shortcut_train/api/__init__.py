"""What `import shortcut_train` offers, and the commands call."""
