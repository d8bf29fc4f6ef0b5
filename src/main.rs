#[global_allocator]
static ALLOCATOR: redis_set::memory::Allocator = redis_set::memory::Allocator;

fn main() -> std::process::ExitCode {
    redis_set::memory::start_small();
    redis_set::cli::main()
}
