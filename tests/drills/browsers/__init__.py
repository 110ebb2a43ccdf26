"""The web page in browsers that CI does not install."""
