"""`ksketch demo`: real flights through an embedded broker and a real worker."""
