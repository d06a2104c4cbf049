service Warehouse {
  string find(1: string item)
}
