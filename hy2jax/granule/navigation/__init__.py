"""The orbit and the attitude: screened, smoothed, and checked against files from outside."""
