#include "server/coordinator/snapshots/cut.h"

#include "common/addressing/eras.h"

namespace lhrs {
namespace {

// Writers wait for half of it at most, unless the coordinator dies.
constexpr Duration kFirstHold = 800ms;
constexpr Duration kLongestCut = 4 * kFirstHold;

class CutAttempt {
 public:
  CutAttempt(const TermContext& term, uint64_t era, Duration hold)
      : term_(term), hold_(hold), files_(term.map().volume().files()) {
    request_.set_attempt(raw(term.cluster.next_epoch()));
    request_.set_hold_ms(to_milliseconds(hold));
    *request_.mutable_eras() = latest_eras(term.map().volume());
    request_.mutable_eras()->set_current(era);
  }

  bool was_too_slow() const { return too_slow_; }

  Task<Status> run() {
    std::vector<Task<Status>> endings;
    endings.push_back(tell_all(pb::EraChange::HOLD));
    endings.push_back(time_out());
    Status held = co_await first_of(term_.runtime, std::move(endings));
    if (held && term_.map().volume().files_size() != files_.size())
      held = unavailable("a file has been added");
    if (!held) {
      reached("cut called off");
      std::ignore = co_await tell_all(pb::EraChange::RELEASE);
      co_return held;
    }
    const Status raised = co_await tell_all(pb::EraChange::RAISE);
    co_return raised ? raised : Error{Code::kOutdated, raised.error().message};
  }

 private:
  Task<Status> time_out() {
    co_await term_.runtime.sleep(hold_ / 2);
    too_slow_ = true;
    co_return unavailable("some buckets answer too slowly");
  }

  Task<Status> tell_all(pb::EraChange::Step step) {
    std::vector<Task<Status>> calls;
    for (int number = 0; number < files_.size(); ++number) {
      const auto file = static_cast<FileId>(number);
      for (uint32_t bucket = 0; bucket < files_[number].buckets() && !holds_parity(file); ++bucket)
        calls.push_back(tell(file, BucketId{bucket}, step));
    }
    return all_ok(term_.runtime, std::move(calls));
  }

  // Buckets that are open at the levels of one shape own every hash once.
  Task<Status> tell(FileId file, BucketId bucket, pb::EraChange::Step step) {
    const pb::FileState& shape = files_[raw(file)];
    const pb::Site site = site_of(shape, bucket);
    pb::Request outer;
    pb::Access& access = *outer.mutable_access();
    access.set_file(raw(file));
    access.set_bucket(site.bucket());
    access.set_group_size(site.group_size());
    if (step == pb::EraChange::HOLD) *access.mutable_shape() = shape;
    (*access.mutable_era_change() = request_).set_step(step);
    CO_LET(const Response response,
           co_await term_.caller.call(term_.map().server_of(file, site), std::move(outer)));
    if (step == pb::EraChange::HOLD &&
        response.reply.accessed().own_level() != image_of(shape).level_of(bucket))
      co_return unavailable("buckets keep splitting or merging");
    co_return Ok{};
  }

  const TermContext& term_;
  Duration hold_;
  google::protobuf::RepeatedPtrField<pb::FileState> files_;
  pb::EraChange request_;
  bool too_slow_ = false;
};

}  // namespace

Task<Status> cut(const TermContext& term, const GroupManager& groups, uint64_t era, Time deadline) {
  // The others' writers must not be held in vain.
  const auto serves = [&](GroupId group) {
    return holds_parity(group.file) || groups.health().is_serving(group);
  };
  Duration hold = kFirstHold;
  for (Backoff backoff(term.runtime, 10ms, 500ms);; co_await backoff.pause()) {
    Status done = unavailable("some data is unavailable");
    if (std::ranges::all_of(term.map().groups(), serves)) {
      CutAttempt attempt(term, era, hold);
      done = co_await attempt.run();
      if (attempt.was_too_slow()) hold = std::min(2 * hold, kLongestCut);
    }
    if (done || done.is(Code::kOutdated) || term.runtime.now() >= deadline) co_return done;
  }
}

}  // namespace lhrs
