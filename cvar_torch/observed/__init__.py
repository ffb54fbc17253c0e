"""The verdict on episodes that really happened, and whether they are like the simulator's."""
