"""What this machine has to offer a job."""
