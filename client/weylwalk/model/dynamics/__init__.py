"""One step of any job, lowered to five kinds of operation, and what follows from them."""
