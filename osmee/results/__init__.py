"""The classes that users receive. The subpackages hold the work that they ask for."""
