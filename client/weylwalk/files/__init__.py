"""Files that people write and exchange: job files, state files and exports."""
