"""The methods for capacity design and staging."""
