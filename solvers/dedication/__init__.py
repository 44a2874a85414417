"""The methods for choosing roads for automated vehicles."""
