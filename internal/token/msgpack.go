package token

import (
	"errors"
	"fmt"
)

// checkStructure confirms that raw is exactly one MessagePack value, and that no declared length goes past
// its end. The decoder allocates for a declared length without checking it.
func checkStructure(raw []byte) (shape, error) {
	s := scanner{raw: raw}
	if err := s.value(0); err != nil {
		return shape{}, err
	}
	if s.pos < len(raw) {
		return shape{}, errors.New("other data follows the macaroon")
	}
	if len(s.extensions) > 0 && s.maps > len(raw)/minBytesPerMap {
		return shape{}, fmt.Errorf("it has an extension, and is over the limit of one map in %d bytes", minBytesPerMap)
	}
	return s.shape, nil
}

// A shape summarizes a MessagePack value.
type shape struct {
	values, maps int
	extensions   []int // where each payload starts
}

type scanner struct {
	shape
	raw []byte
	pos int
}

// value passes over one value that lies inside depth arrays and maps.
func (s *scanner) value(depth int) error {
	code, err := s.number(1)
	if err != nil {
		return err
	}
	s.values++
	switch {
	case code <= 0x7f, code >= 0xe0, code == 0xc0, code == 0xc2, code == 0xc3: // fixint, nil, bool
		return nil
	case code <= 0x8f: // fixmap
		s.maps++
		return s.elements(2*(code-0x80), depth)
	case code <= 0x9f: // fixarray
		return s.elements(code-0x90, depth)
	case code <= 0xbf: // fixstr
		return s.skip(code - 0xa0)
	case code == 0xc1:
		return errNotMacaroon
	case code == 0xca, code == 0xcb: // float
		return s.skip(4 << (code - 0xca))
	case code >= 0xcc && code <= 0xd3: // uint, int
		return s.skip(1 << (code & 3))
	case code >= 0xd4 && code <= 0xd8: // fixext
		return s.extension(1 << (code - 0xd4))
	}
	length, err := s.number(lengthWidth[code])
	switch {
	case err != nil:
		return err
	case code >= 0xde:
		s.maps++
		return s.elements(2*length, depth)
	case code >= 0xdc:
		return s.elements(length, depth)
	case code >= 0xc7 && code <= 0xc9:
		return s.extension(length)
	default:
		return s.skip(length)
	}
}

// lengthWidth is the size of the length that follows a code.
var lengthWidth = [256]uint64{
	0xc4: 1, 0xc5: 2, 0xc6: 4, // bin
	0xc7: 1, 0xc8: 2, 0xc9: 4, // ext
	0xd9: 1, 0xda: 2, 0xdb: 4, // str
	0xdc: 2, 0xdd: 4, // array
	0xde: 2, 0xdf: 4, // map
}

func (s *scanner) elements(count uint64, depth int) error {
	if depth == maxNesting {
		return fmt.Errorf("it is over the limit of %d levels of nesting", maxNesting)
	}
	for range count {
		if err := s.value(depth + 1); err != nil {
			return err
		}
	}
	return nil
}

func (s *scanner) extension(length uint64) error {
	if length == 0 {
		return errNotMacaroon
	}
	s.extensions = append(s.extensions, s.pos+1) // after the type byte
	return s.skip(1 + length)
}

// number reads a big-endian integer.
func (s *scanner) number(width uint64) (n uint64, err error) {
	start := s.pos
	err = s.skip(width)
	for _, b := range s.raw[start:s.pos] {
		n = n<<8 | uint64(b)
	}
	return n, err
}

func (s *scanner) skip(n uint64) error {
	if n > uint64(len(s.raw)-s.pos) {
		return errTruncated
	}
	s.pos += int(n)
	return nil
}
