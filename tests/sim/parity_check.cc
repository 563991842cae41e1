#include "tests/sim/parity_check.h"

#include <fmt/format.h>

#include "common/addressing/lhs/segment_scheme.h"
#include "common/addressing/scheme_registry.h"
#include "common/coding/checksum.h"
#include "server/schemes/lhg/parity_file.h"

namespace lhrs::sim {
namespace {

using Records = std::map<Rank, Held>;

Result<Records> records_of(const Shard& shard) {
  Records records;
  bool sound = true;
  shard.list_ranks({}, [&](Rank rank, const pb::RankRecord& record) {
    const uint32_t room = shard.scheme().extent(shard.position(), capacity_of(rank));
    records[rank] = {record.cells(),
                     shard.store().ranks().read({shard.id(), rank}, record, 0, room)};
    sound = records[rank].bytes.has_value();
    return sound;
  });
  if (!sound) return invalid("a record is damaged");
  return records;
}

Bytes bytes_of(const Held& held) { return held.bytes.value_or(Bytes()); }

bool same_cell(const Held& a, const Held& b, uint32_t column) {
  return cell_at(a.cells, column).SerializeAsString() ==
         cell_at(b.cells, column).SerializeAsString();
}

Status check_member(const Scheme& scheme, SchemeKind kind, Position position,
                    const std::vector<Records>& members) {
  Records parity = members[raw(position)];
  for (uint32_t column = 0; column < scheme.group_size(); ++column) {
    for (const auto& [rank, held] : members[column]) {
      const auto found = parity.find(rank);
      if (found == parity.end() || !same_cell(found->second, held, column))
        return invalid("a parity bucket lacks a key");
      cell_at(&found->second.cells, column).Clear();
      if (kind == SchemeKind::kLhrs)
        scheme.update(position, column, 0, bytes_of(held).span(), bytes_of(found->second).span());
    }
  }
  for (const auto& [rank, rest] : parity) {
    if (std::ranges::any_of(rest.cells, &pb::Cell::has_key))
      return invalid("a parity bucket has a key too many");
    if (!trimmed(bytes_of(rest)).empty()) return invalid("parity is not the encoding of the data");
  }
  return Ok{};
}

Status check_segments(const pb::Settings& settings, uint32_t group_size,
                      const std::vector<Records>& members) {
  LET(const SegmentScheme scheme, SegmentScheme::of(settings, group_size));
  for (const auto& [rank, first] : members.front()) {
    const auto cell = std::ranges::find_if(first.cells, &pb::Cell::has_key);
    std::vector<Share> shares;
    for (const Records& member : members) {
      const auto own = member.find(rank);
      if (member.size() != members.front().size() || own == member.end() ||
          !same_cell(own->second, first, cell - first.cells.begin()))
        return invalid("the members differ in their keys");
      shares.push_back({static_cast<uint32_t>(shares.size()), bytes_of(own->second)});
    }
    const Bytes record =
        scheme.decode({shares.begin(), shares.begin() + group_size}, cell->length());
    if (record_checksum(record.span(), 0, settings.page_size()) != cell->checksum())
      return invalid("segments do not make up their record");
    const Parts right = scheme.segments(record, members.size());
    for (const auto& [position, bytes] : shares) {
      if (trimmed(bytes).text() != trimmed(right[position]).text())
        return invalid("a segment is not that of its record");
    }
  }
  return Ok{};
}

// The record groups of lhg, from both files.
class RecordGroups {
 public:
  explicit RecordGroups(uint32_t group_size) : group_size_(group_size) {}

  Status add_primary(const pb::Seat& seat, const Shard& shard, const Records& records) {
    for (const auto& [rank, held] : records) {
      const pb::Cell& cell = cell_at(held.cells, seat.position());
      Group& group = group_at(rank);
      if (origin_of(rank) == shard.scheme().origin()) group.reserved.insert(seat.position());
      if (!is_live(cell)) continue;
      if (!group.nodes.insert(seat.node()).second) return invalid("two members share a node");
      if (!group.members.emplace(seat.position(), cell).second)
        return invalid("two records have one rank");
      xor_overlap(bytes_of(held).span(), 0, group.sum.span(), 0);
    }
    return Ok{};
  }

  Status add_parity(const pb::Seat& seat, const Records& records) {
    for (const auto& [own_rank, held] : records) {
      const Key key = key_of(cell_at(held.cells, 0).key());
      Group& group = group_at(ParityFile::rank_of(key));
      if (group.nodes.contains(seat.node())) return invalid("parity shares a node with a member");
      xor_overlap(bytes_of(held).span(), 0, group.sum.span(), 0);
      ParityFile::take({key}, group.parity);
    }
    return Ok{};
  }

  Status check() {
    for (auto& [rank, group] : groups_) {
      for (uint32_t column = 0; column < group_size_; ++column) {
        const pb::Cell& cell = group.members[column];
        const pb::Stamp& listed = group.parity.members[column].stamp;
        if (!same_stamp(cell.stamp(), listed))
          return invalid(
              fmt::format("rank {:x} has {:x}/{} in column {}, and its parity lists {:x}/{}",
                          raw(rank), cell.stamp().epoch(), cell.stamp().number(), column,
                          listed.epoch(), listed.number()));
        if (cell.has_key() && !group.reserved.contains(column))
          return invalid("a rank that is in use could be given out again");
      }
      if (!trimmed(group.sum).empty()) return invalid("parity is not the xor of its members");
    }
    return Ok{};
  }

 private:
  struct Group {
    Bytes sum;
    ParityRecord parity;
    std::map<uint32_t, pb::Cell> members;
    std::set<uint32_t> reserved;  // columns
    std::set<uint32_t> nodes;
  };

  Group& group_at(Rank rank) {
    const ParityRecord blank{std::vector<Listing>(group_size_),
                             std::vector<std::string>(group_size_)};
    return groups_.try_emplace(rank, Bytes::zeros(capacity_of(rank)), blank).first->second;
  }

  uint32_t group_size_;
  std::map<Rank, Group> groups_;
};

}  // namespace

Status check_parity(const ClusterMap& map, const ShardFinder& find) {
  RecordGroups record_groups(map.settings().group_size());
  for (const auto& [group, view] : map.views()) {
    if (view.seats().empty()) continue;
    LET(const auto scheme, make_scheme(map.settings(), group));
    const SchemeKind kind = scheme_of(map.settings(), group.file);
    std::vector<Records> members;
    for (const pb::Seat& seat : view.seats()) {
      const Shard* shard = find(seat.node(), group);
      if (shard == nullptr) return invalid("a node lacks its member");
      LET(members.emplace_back(), records_of(*shard));
      if (group.file == FileId::kParity) {
        TRY(record_groups.add_parity(seat, members.back()));
      } else if (seat.position() < group.size && kind == SchemeKind::kLhg) {
        TRY(record_groups.add_primary(seat, *shard, members.back()));
      } else if (seat.position() >= group.size && kind != SchemeKind::kLhs) {
        TRY(check_member(*scheme, kind, position_of(seat), members));
      }
    }
    if (kind == SchemeKind::kLhs) TRY(check_segments(map.settings(), group.size, members));
  }
  return record_groups.check();
}

}  // namespace lhrs::sim
