"""What a run keeps in files, and reads from them: checkpoints, logs and known evaluations."""
