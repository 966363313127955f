"""What every other folder stands on: compiling, chunks, progress, files and printing."""
