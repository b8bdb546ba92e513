"""`ksketch demo`, which counts sample flights or a user's file on an embedded broker."""
