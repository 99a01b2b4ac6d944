from sstream.cli.main import main

main()
