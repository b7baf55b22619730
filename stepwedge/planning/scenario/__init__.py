"""What a plan assumes of a design: sizes, means, effects and variation."""
