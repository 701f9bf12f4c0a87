"""Laws that are written as a hazard of age, such as Siler's or a user's own."""
