// A nested struct of about 1 KiB, in the dialect that both thriftrw libraries read too.

enum State { OPEN = 1, PAID = 2, SHIPPED = 3 }

struct Address {
  1: required string street
  2: required string city
  3: required string country
  4: optional i32 zip
}

struct Customer {
  1: required i64 id
  2: required string name
  3: required Address address
  4: optional bool verified
}

struct Line {
  1: required i64 product
  2: required string title
  3: required i32 quantity
  4: required double price
  5: optional list<string> tags
}

struct Order {
  1: required i64 id
  2: required Customer customer
  3: required State state
  4: required list<Line> lines
  5: optional map<string, string> labels
  6: optional binary token
}
