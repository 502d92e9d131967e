"""What several studies use: their data, their rivals, and the way they are run."""
