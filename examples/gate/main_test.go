package main

func Example() {
	main()
	// Output:
	// dropping orders as approved by [tptest]
	// 200 OK
}
