from teapot_cli.main import main

main()
