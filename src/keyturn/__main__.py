from keyturn.cli.main import main

main()
