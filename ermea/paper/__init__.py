"""The figures and the table of Dorn, Arrigoni and von der Linden, computed again."""
