"""What is read from a case's solution, and the folder that it goes to."""
