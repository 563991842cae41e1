#include "common/addressing/admission/request_form.h"

#include <fmt/format.h>

#include "common/addressing/cluster_map.h"
#include "common/addressing/eras.h"
#include "common/addressing/ranks.h"
#include "common/addressing/settings.h"

namespace lhrs {
namespace {

constexpr int kMostPerBatch = 4096;
constexpr uint64_t kMostBytesPerShares = 28 * kMiB;
constexpr uint32_t kMostSeats = kLargestGroup + kMostParity;

class Form {
 public:
  Form(const Parts& parts, uint32_t page_size) : parts_(parts), page_size_(page_size) {}

  bool holds(const pb::Request& request) {
    if (request.has_access()) return holds(request.access());
    if (request.has_member()) return holds(request.member());
    if (request.has_poll()) return holds(request.poll());
    const pb::Register& join = request.join();
    return (!join.has_volume() || holds(join.volume())) && all_hold(join.views());
  }

  static bool is_well_formed(const pb::View& view) { return holds(view); }

 private:
  bool all_hold(const auto& list) {
    return std::ranges::all_of(list, [this](const auto& item) { return this->holds(item); });
  }

  static bool holds(const pb::Group& group) {
    return group.file() < kFileCount && is_group_size(group.size()) &&
           group.number() <= INT32_MAX / group.size();
  }
  static bool holds(const pb::Receipt& receipt) { return receipt.time() >= 0; }

  static bool holds(const pb::FileState& file) {
    const bool regroups = file.regrouped() != 0 || file.next_group_size() != 0;
    const bool stepped = file.has_sender() || file.has_receiver();
    return is_group_size(file.group_size()) && file.buckets() > 0 && file.buckets() <= INT32_MAX &&
           file.regrouped() < file.buckets() &&
           (!regroups || is_group_size(file.next_group_size())) &&
           (!stepped || (is_group_size(file.sender().group_size()) &&
                         is_group_size(file.receiver().group_size())));
  }

  static bool holds(const pb::Eras& eras) { return std::ranges::is_sorted(eras.kept()); }

  static bool holds(const pb::BucketState& state) {
    return state.level() < 32 && holds(state.eras()) && state.generation() <= kLastGeneration &&
           (!state.shape().has_sender() || holds(state.shape()));
  }
  static bool holds(const pb::Prepare::Source& source) {
    return holds(source.blank()) && holds(source.outdated());
  }

  static bool holds(const pb::View& view) {
    if (!holds(view.group())) return false;
    if (view.seats().empty()) return !view.has_successor();
    const uint32_t seats = view.seats_size();
    if (seats < view.group().size() || seats > kMostSeats || view.successor().position() >= seats)
      return false;
    std::set<uint32_t> nodes;
    uint32_t position = 0;
    return std::ranges::all_of(members_of(view), [&](const pb::Seat* seat) {
      return (seat == &view.successor() || seat->position() == position++) &&
             pb::Role_IsValid(seat->role()) && nodes.insert(seat->node()).second;
    });
  }

  bool holds(const pb::Volume& volume) {
    return check_settings(volume.settings()) &&
           std::cmp_less_equal(volume.files_size(), kFileCount) && volume.level() <= kMostParity &&
           volume.scrubbed_at() >= 0 && holds(eras_of(volume)) && all_hold(volume.files());
  }

  bool holds(const pb::Poll& poll) {
    const pb::MapUpdate& map = poll.map();
    return poll.clock() >= 0 && poll.clock() < INT64_MAX / 2 && all_hold(poll.below_quorum()) &&
           all_hold(map.views()) &&
           (!map.has_volume() ||
            (holds(map.volume()) && map.volume().settings().page_size() == page_size_));
  }

  bool holds(const pb::Access& access) {
    const pb::Reshape& reshape = access.reshape();
    return access.file() < kFileCount && is_group_size(access.group_size()) &&
           (!access.has_shape() || holds(access.shape())) &&
           (!reshape.has_next() || (holds(reshape.next()) && holds(reshape.receivers()))) &&
           (!reshape.has_ahead() ||
            (!reshape.has_next() && holds(reshape.ahead()) && holds(reshape.receivers()))) &&
           holds(access.import().eras()) && holds(access.era_change().eras()) &&
           all_hold(access.import().receipts()) && all_hold(access.import().changes()) &&
           (!access.has_probe() || holds(access.probe().piece()));
  }

  bool holds(const pb::Change& change) {
    return !change.has_cell() ||
           (is_rank(change.rank()) && change.cell().state() == pb::Cell::LIVE &&
            change.cell().key().name() == change.key().name() &&
            change.cell().length() <= capacity_of(Rank{change.rank()}));
  }

  bool is_rank(uint64_t number) const {
    const Rank rank{number};
    return number < 2 * kStripeFlag && class_of(rank) >= class_for(0, page_size_) &&
           class_of(rank) <= class_for(kMostPages * page_size_, page_size_);
  }

  bool are_ranks(const auto& numbers) const {
    return std::ranges::all_of(numbers, [this](uint64_t number) { return is_rank(number); });
  }

  bool holds(const pb::Piece& piece) {
    share_bytes_ += piece.length();
    return is_rank(piece.rank()) &&
           uint64_t{piece.offset()} + piece.length() <= capacity_of(Rank{piece.rank()}) &&
           share_bytes_ <= kMostBytesPerShares;
  }

  bool holds(const pb::CellChange& change) {
    if (next_part_ == parts_.size() || !is_rank(change.rank())) return false;
    const uint32_t capacity = capacity_of(Rank{change.rank()});
    const pb::Cell& cell = change.cell();
    return change.offset() + parts_[next_part_++].size() <= capacity && cell.length() <= capacity &&
           cell.key().name().size() <= kLongestVersionName && pb::Cell::State_IsValid(cell.state());
  }

  bool holds(const pb::Delta& delta) {
    return all_hold(delta.changes()) && all_hold(delta.receipts()) && holds(delta.state());
  }

  bool holds(const pb::Clone::Stripe& stripe) {
    const Rank rank{stripe.rank()};
    if (!is_rank(stripe.rank()) || !is_stripe(rank)) return false;
    share_bytes_ += capacity_of(rank);
    bool any = false;
    for (int column = 0; column < stripe.cells_size(); ++column) {
      const uint32_t length = stripe.cells(column).length();
      const uint64_t original = stripe.originals(column);
      any |= length > 0;
      if (length > 0 && (length > capacity_of(rank) || !is_rank(original) ||
                         class_of(Rank{original}) != class_of(rank)))
        return false;
    }
    return any && share_bytes_ <= kMostBytesPerShares;
  }

  bool holds(const pb::Clone& clone, const pb::Group& group) {
    const auto has_all_columns = [&](const pb::Clone::Stripe& stripe) {
      return std::cmp_equal(stripe.cells_size(), group.size()) &&
             std::cmp_equal(stripe.originals_size(), group.size());
    };
    return std::ranges::all_of(clone.stripes(), has_all_columns) && all_hold(clone.stripes());
  }

  bool holds(const pb::MemberRequest& request) {
    if (!holds(request.group())) return false;
    if (request.has_keep_clones()) return holds(request.keep_clones(), request.group());
    if (request.has_adopt_clones()) return holds(request.adopt_clones(), request.group());
    if (request.has_close_ranks()) return request.close_ranks().generation() <= kLastGeneration;
    if (request.has_list_stamps()) return are_ranks(request.list_stamps().ranks());
    if (request.has_find_void()) return are_ranks(request.find_void().ranks());
    if (request.has_compact()) return are_ranks(request.compact().ranks());
    if (request.has_vacate()) return are_ranks(request.vacate().ranks());
    if (request.has_clone()) {
      const pb::View& senders = request.clone().senders();
      return holds(request.clone(), request.group()) && holds(senders) &&
             !senders.seats().empty() && senders.group().size() == request.group().size() &&
             senders.group().file() == request.group().file();
    }
    if (request.has_install()) {
      const pb::View& view = request.install();
      return holds(view) && id_of(view.group()) == id_of(request.group()) &&
             std::ranges::count(view.seats(), pb::ACTIVE, &pb::Seat::role) >= view.group().size();
    }
    return all_hold(request.append().deltas()) && all_hold(request.read_shares().pieces()) &&
           all_hold(request.client_read_shares().pieces()) &&
           all_hold(request.prepare().sources()) && request.seal().position() < kMostSeats;
  }

  const Parts& parts_;
  uint32_t page_size_;
  size_t next_part_ = 0;
  uint64_t share_bytes_ = 0;
};

}  // namespace

bool is_well_formed(const pb::View& view) { return Form::is_well_formed(view); }

Status check_form(const pb::Request& request, const Parts& parts, uint32_t page_size) {
  const pb::Access& access = request.access();
  const int batch =
      std::max({access.write().changes_size(), access.write().conditions_size(),
                access.import().changes_size(), request.member().read_shares().pieces_size(),
                request.member().client_read_shares().pieces_size(),
                access.release().entries_size(), request.member().list_stamps().ranks_size()});
  if (batch > kMostPerBatch)
    return invalid(fmt::format("a batch of {} is over the limit of {}; send less at once", batch,
                               kMostPerBatch));
  if (Form(parts, page_size).holds(request)) return Ok{};
  return invalid("a request is malformed; check that the peer runs this version");
}

}  // namespace lhrs
