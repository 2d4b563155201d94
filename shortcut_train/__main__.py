from shortcut_train.cli.main import main

main()
