package remote

// OpenFolderWithLinks opens a folder as if its filesystem lacked RENAME_NOREPLACE.
func OpenFolderWithLinks(path string) Store {
	f := newFolder(path)
	f.createByLink.Store(true)
	return newClient(f, Options{})
}
