from torchchord.cli import main

main()
