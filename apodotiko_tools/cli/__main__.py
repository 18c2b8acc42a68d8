from apodotiko_tools.cli import main

main()
