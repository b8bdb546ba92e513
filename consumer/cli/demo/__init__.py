"""`ksketch demo`: real flights, or a user's file, through an embedded broker and a real worker."""
