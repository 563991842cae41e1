#include "server/bucket/clones/parting.h"

#include "common/addressing/linear_hashing.h"

namespace lhrs {
namespace {

// No file has more buckets.
constexpr uint32_t kAddressBits = 32;

Parting::Stripe take_one_of_each(std::vector<std::vector<Parting::Record>>& columns) {
  Parting::Stripe stripe;
  for (std::vector<Parting::Record>& column : columns) {
    if (column.empty()) continue;
    stripe.push_back(std::move(column.back()));
    column.pop_back();
  }
  return stripe;
}

}  // namespace

bool Parting::is_owned(const pb::Cell& cell, uint32_t column) const {
  return is_live(cell) && cell.length() > 0 &&
         raw(hash_at_level(cell.key().hash(), level_)) == raw(first_bucket_) + column;
}

bool Parting::leaves(const pb::Cell& cell) const {
  return !splits_ || (cell.key().hash() >> level_ & 1) != 0;
}

Parting::Census Parting::count(const Cells& cells) const {
  Census census;
  for (uint32_t column = 0; column < group_size_; ++column) {
    const pb::Cell& cell = cell_at(cells, column);
    if (is_owned(cell, column)) {
      ++(leaves(cell) ? census.leaving : census.staying);
    } else if (cell.has_key()) {
      ++(cell.state() == pb::Cell::STAGED ? census.staged : census.others);
    }
  }
  return census;
}

std::vector<Parting::Record> Parting::records_of(Rank rank, const Cells& cells) const {
  std::vector<Record> records;
  for (uint32_t column = 0; column < group_size_; ++column) {
    if (const pb::Cell& cell = cell_at(cells, column); is_owned(cell, column))
      records.push_back({column, rank, cell});
  }
  return records;
}

// The records agree in all bits below this one. Returns those that fill no stripe.
Parting::Columns Parting::fill_stripes(std::span<Record> records, uint32_t bit,
                                       std::vector<Stripe>& stripes) const {
  Columns left(group_size_);
  if (records.size() <= group_size_ || bit >= kAddressBits) {
    for (Record& record : records) left[record.column].push_back(std::move(record));
  } else {
    const std::span<Record> ones = std::ranges::partition(records, [bit](const Record& record) {
      return (record.cell.key().hash() >> bit & 1) == 0;
    });
    for (const std::span<Record> half : {records.first(records.size() - ones.size()), ones}) {
      Columns rest = fill_stripes(half, bit + 1, stripes);
      for (uint32_t column = 0; column < group_size_; ++column)
        std::ranges::move(rest[column], std::back_inserter(left[column]));
    }
  }
  while (std::ranges::none_of(left, &std::vector<Record>::empty))
    stripes.push_back(take_one_of_each(left));
  return left;
}

std::vector<Parting::Stripe> Parting::sort(std::vector<Record> records) const {
  std::vector<Stripe> stripes;
  const std::span<Record> leaving = std::ranges::partition(
      records, [this](const Record& record) { return !leaves(record.cell); });
  for (const auto side : {std::span(records).first(records.size() - leaving.size()), leaving}) {
    Columns left = fill_stripes(side, level_, stripes);
    while (!std::ranges::all_of(left, &std::vector<Record>::empty))
      stripes.push_back(take_one_of_each(left));
  }
  return stripes;
}

}  // namespace lhrs
