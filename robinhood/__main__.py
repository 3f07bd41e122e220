from robinhood._cli import main

main()
