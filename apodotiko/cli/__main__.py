from apodotiko.cli import main

main()
