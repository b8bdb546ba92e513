"""What other programs use to send updates and queries."""
