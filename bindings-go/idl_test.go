package tchannel

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAListOfEmptyStructsIsRefusedPastMaxThriftExpansion(t *testing.T) {
	const count = 400_000
	path := filepath.Join(t.TempDir(), "wide.thrift")
	noError(t, os.WriteFile(path, []byte("struct E { 1: string a }\nstruct All { 1: list<E> all }"), 0o600))
	body := append(binary.BigEndian.AppendUint32([]byte{15, 0, 1, 12}, count), make([]byte, count+1)...)
	decode := func(factor int) error {
		idl, err := LoadIDL(path, &IDLOptions{MaxThriftExpansion: factor})
		noError(t, err)
		_, err = idl.ToJSON("All", body, ThriftBinary)
		return err
	}
	if err := decode(0); !errors.Is(err, ErrBadRequest) || !strings.Contains(err.Error(), "max_thrift_expansion (64)") {
		t.Errorf("got %v", err)
	}
	noError(t, decode(256))
}
