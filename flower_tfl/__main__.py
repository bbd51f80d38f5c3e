from flower_tfl.cli.main import main

main()
