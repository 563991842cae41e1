#include "common/client/lhs/segments.h"
#include "common/coding/checksum.h"
#include "common/runtime/concurrency.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// Reads one range of a rank's segments, in one of the three ways of Xu and Bruck (3.2): the data
// from those who have it, whole segments from just enough members, or whole segments from all.
class SegmentFetch {
 public:
  SegmentFetch(Client& client, const SegmentScheme& scheme, pb::View view, pb::Piece piece)
      : client_(client),
        scheme_(scheme),
        view_(std::move(view)),
        piece_(std::move(piece)),
        bytes_(scheme.extent(Position{}, piece_.length())),
        columns_(scheme.code().columns()),
        answered_(client.runtime()) {}

  Task<Result<std::optional<Bytes>>> run(uint32_t length) {
    Hedger& hedger = client_.hedger();
    const Time start = client_.runtime().now();
    Duration patience{};
    ask_first();
    for (const auto& [node, since] : awaited_)
      patience = std::max(patience, hedger.patience(node, bytes_));
    const auto decided = [this] { return complete() || spoilt_ || awaited_.empty(); };
    if (!co_await answered_.until(decided, start + patience) &&
        hedger.may_hedge(unasked_.size(), bytes_)) {
      ++client_.runtime().meters().hedges;
      ask_rest();
    }
    co_await answered_.until(decided);
    if (!complete()) ask_rest();
    co_await answered_.until([this] { return complete() || calls_under_way_ == 0; });

    if (!complete()) {
      if (failure_ || !spoilt_)
        co_return failure_.value_or(unavailable("the group has not started"));
      co_return std::optional<Bytes>();
    }
    for (const auto& [node, since] : awaited_) hedger.note(node, bytes_, since, true);
    if (columns_given_ == columns_.size()) co_return std::optional(scheme_.join(columns_, length));
    reached("segments decoded");
    shares_.resize(scheme_.group_size());
    co_return std::optional(scheme_.decode(shares_, length));
  }

 private:
  bool complete() const {
    return columns_given_ == columns_.size() || shares_.size() >= scheme_.group_size();
  }

  void ask_first() {
    const Hedger& hedger = client_.hedger();
    std::vector<const pb::Seat*> slow;
    for (const pb::Seat& seat : view_.seats()) {
      if (seat.role() == pb::ACTIVE)
        (hedger.is_slow(node_of(seat)) ? slow : unasked_).push_back(&seat);
    }
    unasked_.insert(unasked_.end(), slow.begin(), slow.end());
    const bool mixed = columns_.size() > scheme_.group_size();
    if (mixed && slow.empty() && unasked_.size() == columns_.size() &&
        hedger.mode != Hedging::kAlways) {
      for (const pb::Seat* seat : unasked_) calls_.spawn(ask(*seat, true));
      return;
    }
    for (uint32_t asked = 0; asked < scheme_.group_size() && !unasked_.empty(); ++asked) {
      calls_.spawn(ask(*unasked_.front(), false));
      unasked_.erase(unasked_.begin());
    }
  }

  void ask_rest() {
    for (const pb::Seat* seat : std::exchange(unasked_, {})) calls_.spawn(ask(*seat, false));
  }

  Task<> ask(const pb::Seat& seat, bool column_only) {
    Runtime& runtime = client_.runtime();
    pb::MemberRequest request;
    *request.mutable_client_read_shares()->add_pieces() = piece_;
    request.mutable_client_read_shares()->set_column_only(column_only);
    awaited_.try_emplace(node_of(seat), runtime.now());
    ++calls_under_way_;
    const auto response = co_await client_.caller().call(
        client_.locator().map().node(node_of(seat)), member_request(view_, std::move(request)), {},
        runtime.now() + client_.io_timeout());
    --calls_under_way_;
    if (const auto first = awaited_.extract(node_of(seat)); first && response) {
      client_.hedger().note(node_of(seat), bytes_, first.mapped(), false);
      if (shares_.empty() && columns_given_ == 0)
        client_.hedger().note_typical(bytes_, runtime.now() - first.mapped());
    }
    take(seat.position(), column_only, response);
    answered_.notify();
  }

  void take(uint32_t position, bool column_only, const Result<Response>& response) {
    if (!response || response->parts.size() != 1 || response->reply.shares().shares_size() != 1) {
      failure_ = unavailable(response ? "a member has sent no segment" : response.error().message);
      spoilt_ = true;
      return;
    }
    const pb::Share& share = response->reply.shares().shares(0);
    const auto cell = std::ranges::find_if(share.cells(), &pb::Cell::has_key);
    if (cell == share.cells().end() || share.damaged()) {
      if (cell == share.cells().end() || cell->state() != pb::Cell::LIVE)
        failure_ = unavailable("the record keeps changing");
      spoilt_ = true;
    } else if (column_only) {
      columns_.at(position) = response->parts.front();
      ++columns_given_;
    } else {
      shares_.push_back({position, response->parts.front()});
    }
  }

  Client& client_;
  const SegmentScheme& scheme_;
  pb::View view_;
  pb::Piece piece_;
  uint32_t bytes_;
  std::vector<const pb::Seat*> unasked_;  // for their whole segment
  std::map<NodeId, Time> awaited_;        // nodes that have not answered at all
  size_t calls_under_way_ = 0;
  Parts columns_;
  size_t columns_given_ = 0;
  std::vector<Share> shares_;
  bool spoilt_ = false;  // an answer was of no use
  std::optional<Error> failure_;
  Signal answered_;
  Scope calls_;
};

Task<Status> fill_in(Client& client, Found& found, uint32_t offset, uint32_t length) {
  for (Record& record : found.records) {
    if ((record.tag & kLostFlag) != 0) continue;
    CO_LET(const auto bytes, co_await fetch_segments(client, found.bucket, record, offset, length));
    record.bytes = bytes.value_or(Bytes());
    if (!bytes) record.tag |= kLostFlag;
  }
  co_return Ok{};
}

}  // namespace

Task<Result<std::optional<Bytes>>> fetch_segments(Client& client, BucketId bucket,
                                                  const Record& record, uint32_t offset,
                                                  uint32_t length) {
  length = std::min(length, record.length - std::min(record.length, offset));
  if (length == 0) co_return std::optional(Bytes());
  const ClusterMap& map = client.locator().map();
  const pb::View* view = map.view(map.group_of(FileId::kBlocks, bucket));
  if (view == nullptr) co_return unavailable("the record's group is not known");
  CO_LET(const SegmentScheme scheme, SegmentScheme::of(client.settings(), view->group().size()));
  const uint32_t begin = round_down(offset, scheme.frame());
  const uint32_t end = std::min<uint32_t>(round_up(offset + length, scheme.frame()), record.length);
  pb::Piece piece;
  piece.set_rank(record.version.rank());
  piece.set_offset(begin);
  piece.set_length(end - begin);
  SegmentFetch fetch(client, scheme, *view, std::move(piece));
  CO_LET(const auto bytes, co_await fetch.run(end - begin));
  if (!bytes || (end - begin == record.length &&
                 record_checksum(bytes->span(), 0, client.settings().page_size()) !=
                     record.version.checksum())) {
    co_return std::optional<Bytes>();
  }
  co_return std::optional(bytes->slice(offset - begin, length));
}

Task<Result<Found>> read_segments(Client& client, uint64_t hash, pb::Read request) {
  const uint32_t length = request.has_length() ? request.length() : UINT32_MAX;
  request.set_length(0);
  request.set_with_versions(true);
  const Time deadline = client.runtime().now() + client.io_timeout();
  for (Backoff backoff(client.runtime(), 2ms, 100ms);; co_await backoff.pause()) {
    CO_LET(Found found, co_await client.search(FileId::kBlocks, hash, request));
    const Status filled = co_await fill_in(client, found, request.offset(), length);
    if (filled) co_return found;
    if (!filled.is(Code::kUnavailable) || client.runtime().now() >= deadline)
      co_return filled.error();
    ++client.runtime().meters().retries;
    co_await client.locator().refresh();
  }
}

}  // namespace lhrs
