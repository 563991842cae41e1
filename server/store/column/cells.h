#pragma once

#include <algorithm>
#include <utility>

#include "proto/records.pb.h"

namespace lhrs {

// What the columns hold at one rank.
using Cells = google::protobuf::RepeatedPtrField<pb::Cell>;

inline const pb::Cell& cell_at(const Cells& cells, uint32_t column) {
  return std::cmp_less(column, cells.size()) ? cells[static_cast<int>(column)]
                                             : pb::Cell::default_instance();
}

inline pb::Cell& cell_at(Cells* cells, uint32_t column) {
  while (std::cmp_less_equal(cells->size(), column)) cells->Add();
  return *cells->Mutable(static_cast<int>(column));
}

inline uint32_t longest(const Cells& cells) {
  uint32_t length = 0;
  for (const pb::Cell& cell : cells) length = std::max(length, cell.length());
  return length;
}

inline bool is_live(const pb::Cell& cell) {
  return cell.has_key() && cell.state() == pb::Cell::LIVE;
}
inline bool is_hidden(const pb::Cell& cell) {
  return cell.state() == pb::Cell::STAGED || cell.state() == pb::Cell::DEAD;
}
inline bool has_live(const Cells& cells) { return std::ranges::any_of(cells, is_live); }

}  // namespace lhrs
