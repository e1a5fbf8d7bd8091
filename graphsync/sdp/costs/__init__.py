"""The costs that several problems share. Each is a subclass of `sdp.cost.Cost`."""
