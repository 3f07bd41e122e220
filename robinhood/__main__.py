from robinhood._cli.main import main

main()
