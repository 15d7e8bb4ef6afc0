"""Refines the survey's start into the translation, rigid or affine map that precedes the flow."""
