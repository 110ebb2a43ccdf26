"""What a file says about its frames: when they were recorded, and how they are to be turned and cropped."""
