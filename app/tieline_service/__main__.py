from tieline_service.cli import main

main()
