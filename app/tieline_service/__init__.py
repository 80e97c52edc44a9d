"""The Tieline service, its commands and its feeds."""
