package guard

// EmptyCache is for a test that must not depend on what others left.
func EmptyCache() { headerCache = newCache() }
