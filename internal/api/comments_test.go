package api

import (
	"go/ast"
	"go/doc"
	"go/parser"
	"go/token"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
)

func TestExportedNamesHaveComments(t *testing.T) {
	packages, _ := importable(t)
	for _, p := range packages {
		positions := token.NewFileSet()
		var files []*ast.File
		for _, name := range p.files {
			file, err := parser.ParseFile(positions, filepath.Join(p.dir, name), nil, parser.ParseComments)
			if err != nil {
				t.Fatal(err)
			}
			files = append(files, file)
		}
		described, err := doc.NewFromFiles(positions, files, p.path)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range uncommented(described) {
			t.Errorf("%s: %s has no comment", p.path, name)
		}
	}
}

func uncommented(p *doc.Package) (names []string) {
	need := func(name, comment string) {
		if comment == "" {
			names = append(names, name)
		}
	}
	need("the package", p.Doc)
	values, funcs := slices.Concat(p.Consts, p.Vars), p.Funcs
	for _, t := range p.Types {
		need(t.Name, t.Doc)
		values, funcs = append(append(values, t.Consts...), t.Vars...), append(append(funcs, t.Funcs...), t.Methods...)
		for _, name := range unexplainedMembers(t) {
			names = append(names, t.Name+"."+name)
		}
	}
	for _, f := range funcs {
		need(f.Recv+" "+f.Name, f.Doc)
	}
	for _, v := range values {
		for _, spec := range v.Decl.Specs {
			spec := spec.(*ast.ValueSpec)
			need(spec.Names[0].Name, v.Doc+spec.Doc.Text())
		}
	}
	return names
}

// unexplainedMembers are the fields and interface methods that have no comment, and that no other comment of their type names.
func unexplainedMembers(t *doc.Type) (names []string) {
	var members []*ast.Field
	switch kind := t.Decl.Specs[0].(*ast.TypeSpec).Type.(type) {
	case *ast.StructType:
		members = kind.Fields.List
	case *ast.InterfaceType:
		members = kind.Methods.List
	}
	comments := t.Doc
	for _, member := range members {
		comments += member.Doc.Text()
	}
	for _, member := range members {
		for _, name := range member.Names {
			if member.Doc == nil && !regexp.MustCompile(`\b`+name.Name+`\b`).MatchString(comments) {
				names = append(names, name.Name)
			}
		}
	}
	return names
}
