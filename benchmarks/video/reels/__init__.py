"""What the benchmark of shots needs: edited videos with known shots, and the detector that it is compared with."""
