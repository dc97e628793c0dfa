from jaxms.cli import main

main()
