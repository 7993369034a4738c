from circopula.cli import main

main()
