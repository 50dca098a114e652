"""What users call: thin fronts that check arguments and hand the work down. Nothing below imports them."""
