"""The modules and data that lie beside a problem's Python file."""
