"""What a file says about itself: when it was recorded, how its frames are to be shown, and what its sound is."""
