"""Serial sections: each is linked to its neighbours, and then all are placed together."""
