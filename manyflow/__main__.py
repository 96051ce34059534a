from manyflow.cli.main import main

main()
