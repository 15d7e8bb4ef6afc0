"""`mode="movie"`: shake and smooth bending, against a reference made from the movie itself."""
