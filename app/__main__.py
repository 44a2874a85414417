from roadopt.cli import main

main()
