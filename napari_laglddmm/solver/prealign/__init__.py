"""The translation, rigid or affine map that is found before the flow."""
