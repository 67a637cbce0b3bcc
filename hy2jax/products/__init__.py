"""What is made from many granules: wind cells and images."""
